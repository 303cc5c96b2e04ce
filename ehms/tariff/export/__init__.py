"""Buying and selling at the meter, and what is paid for selling."""
