"""Files that users bring and keep. Modules here import their file libraries only when called."""

__all__: list[str] = []
