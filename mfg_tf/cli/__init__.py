"""What the commands are made of: their flags, and the games of the self-test."""
