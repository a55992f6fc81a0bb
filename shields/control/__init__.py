"""What the shield would like to fly. None of it is trusted: `shields.proof` has the last word."""
