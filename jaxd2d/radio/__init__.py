"""From a key to received powers, and from channels to rates. Pure functions of one drop."""
