"""Reduced models, before anything is known of their error: Gramians, balancing, truncation and the choice of orders."""
