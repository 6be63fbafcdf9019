"""One file a format, each of which only lists its variables. Nothing is ever unpickled."""
