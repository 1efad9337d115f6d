"""Users' text files and tables, as they save them."""
