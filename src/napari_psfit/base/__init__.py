"""What every part uses: the errors, and the columns of the localization table."""
