"""The recovery test: monitors, and the loop that asks them."""
