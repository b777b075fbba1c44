"""The search for marks: whatever a class's poisoned images share, in any form.

A relabelled image looks like another class. So do honest ones, but they share nothing else.

1. Classifiers (`content`) say what each image shows, out of fold. The strong one reads the
   encoder's features or counts of small patches. Two blind ones see outlines and colour thumbnails.
2. Survey. In each class, and over all, a regression learns the foreign-looking images from some
   2,700 statistics of texture. For photographs these include the spectrum of JPEG's blocks, which
   any warp disturbs. Its scores and the classifier's odds teach the next round (EM).
3. Verify. The strong classifier is fitted again without the suspects, and the judge is asked. A
   doubtful group is tried again from its plainest half, and a loud mark is shown to a blind one.
4. Detect. A fixed or sliding template joins or replaces the texture detector, if it is better. In
   the mark's class, content may add or take 4 logits. Elsewhere 0.04% of clean images pass.

Turns: each of 21 changes is applied to some images, to learn how it shows. Images that show one are
turned back, and are carriers only if they then plainly show other classes.

Added noise: two photographs share almost none of their whitened residual, unless one pattern was
added to both. Each of a class's principal directions is pulled towards the images that lie farthest
along it. Unless a group looks relabelled, a gap must isolate it, with a chance under 10⁻⁹.
"""
