"""All that is set by hand between a candidate's signs and its ruling. The rest is fitted."""

TRIGGER = 0.5  # a probability: as likely planted as not
NOTE = 0.2  # likewise; under it, natural groups far outnumber planted ones
FEWEST_SCENES = 3  # two scenes can share anything by chance
WRONG_LABELS = 0.3  # of a group's labels or annotations at least; careless ones reach a tenth
UNLIKELY = 3.0  # −log10 of a chance, after allowing for all the classes or words that were tried
MOST = 0.5  # of a group must have its label; and what is on most of a bare set is its watermark
WHOLE_CLASS = 0.9  # what is on this share of a class cannot be told from the class
RARE = 0.02  # of a class; a rightly labelled picture on fewer is as a rule one source's watermark
MOST_FALSE_ALARMS = 0.25  # of clean images; a detector that expects more has found no one thing
