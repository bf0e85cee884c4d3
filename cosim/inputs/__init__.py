"""Users' files and settings, turned into values on the horizon's steps."""
