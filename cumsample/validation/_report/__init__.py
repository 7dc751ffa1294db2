"""A report, and its forms: text, JSON, figures and a web page."""
