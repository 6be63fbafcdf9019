"""Tables, pictures and the paper's experiments."""
