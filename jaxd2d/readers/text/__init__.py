"""Tables of cells, as people and spreadsheets write them."""
