"""Files in and out. Units and origins of other tools are converted here and nowhere else."""
