"""What the widget knows, with no widget or layer in sight."""
