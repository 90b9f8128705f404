"""When a store was open and a product was on sale."""
