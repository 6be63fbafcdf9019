"""The files that steer jaxd2d or come from it: studies, tunings and data sets."""
