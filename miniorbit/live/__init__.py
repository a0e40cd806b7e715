"""The live view: a web page that shows a running constellation, and lets a user change it."""
