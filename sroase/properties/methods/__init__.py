"""The named properties. Each module exports one `PropertyMethod` subclass as ``METHOD``."""
