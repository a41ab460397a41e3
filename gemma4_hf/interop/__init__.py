"""Other libraries' shapes and names, over our parser."""
