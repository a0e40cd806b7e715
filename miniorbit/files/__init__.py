"""Readers for users' data files, tolerant of the encodings and layouts that people save."""
