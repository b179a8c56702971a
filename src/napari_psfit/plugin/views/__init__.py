"""Panels that show values and emit signals, and decide nothing."""
