"""One operating point: the compiled pipeline, totals, spans, users' functions and gains."""
