"""The forward-intensity model: from a landmark, cause c acts in step k ahead at the rate exp(a[c, k] · z)."""
