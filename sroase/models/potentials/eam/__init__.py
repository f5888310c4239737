"""The compiled model of the embedded-atom method (EAM)."""
