"""Table in, table or image out."""
