"""Many products at once, and what a retailer runs every night: scoring, forecasts and orders."""
