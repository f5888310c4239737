"""The compiled model of the modified embedded-atom method (MEAM)."""
