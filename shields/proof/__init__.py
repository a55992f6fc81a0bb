"""Everything that the guarantee rests on. docs/proof.md follows this package step by step."""
