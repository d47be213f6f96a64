"""What a sweep may do beyond plain training: imitate, find rates, share counts, fall back."""
