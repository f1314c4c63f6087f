"""Whitens matrices with factors that persist between steps. It knows no rate."""
