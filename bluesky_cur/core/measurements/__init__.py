"""What was exposed, and with what probability it was drawn."""
