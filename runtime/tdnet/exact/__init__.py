"""The encoder's judgement of what belongs in the exact layer. Decoding needs none of it."""
