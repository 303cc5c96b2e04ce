"""Tap changers and capacitor banks: equipment that moves in whole steps."""
