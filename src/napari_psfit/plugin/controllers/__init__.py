"""What happens when the user acts: each joins one panel to the models and the layers."""
