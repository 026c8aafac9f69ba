"""What a variety trial's tables say: adjusted means, their errors, and heritability."""
