"""What a claim about the problem rests on."""
