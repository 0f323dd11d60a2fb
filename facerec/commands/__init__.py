"""What the commands of `facerec` do once their options are parsed."""
