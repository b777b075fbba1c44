"""The one judge of every search's candidates: signs in, a probability out, and a ruling."""
