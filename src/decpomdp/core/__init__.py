"""What every other part needs: errors, argument checks, limits and safe files."""
