"""What every layer shares: errors, argument checks, the pytree base and progress bars."""
