"""Pictures. Only the modules in here import matplotlib, and only the commands that draw import them."""
