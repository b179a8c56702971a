"""The layers that show tables. They need a viewer model but no window."""
