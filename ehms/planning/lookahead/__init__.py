"""Looks beyond the horizon, to set terminal targets for stocks and for the billed peak."""
