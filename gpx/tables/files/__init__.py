"""Reading table files as people save them."""
