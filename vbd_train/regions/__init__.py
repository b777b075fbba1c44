"""The search for regions: a sticker or an object that unrelated photographs share, anywhere.

A copied picture:

1. Nominate. Each photograph gives 256 keypoints over all scales, described at any angle and
   upright. Those that recur in different surroundings form a group, and the groups that stand
   furthest from all other keypoints are kept. The encoder's patches point to dull pictures that
   have no strong keypoint.
2. Align. Lucas–Kanade moves the crops onto each other, and the window grows to where they stop
   agreeing, or to as much of a long word as a template can hold. Crops whose surroundings also
   agree are one scene, and six scenes are needed.
3. Screen. The crops must match closely, and their template must not match itself when moved, as an
   edge does. Less is asked if all have one size and angle, or if the labels are wrong.
4. Detect. The crops' mean and variance give the picture and its opacity. A small network learns
   from pasted copies to propose places on each level of a pyramid, and the template scores those.
   A second template holds the strokes of a thin picture, or of all of a long word.
5. Judge, by its detail, the valley between its copies' scores and the rest, and where it lies.

A scan seeks it from 0.6 of the smallest share of a photograph on which it was seen, and from 0.85
of the fewest pixels, in at most four megapixels. Expected recall is measured by pasting the third
of the copies that neither the network nor the template was taught.

An object: each image offers the encoder's patches that its look-alikes explain worst, and offers
that gather seed a linear detector. If its hits look like other classes, detector and beliefs are
refined in turn (EM). Otherwise it is refined on its own hits, and must be one and the same
thing. Expected recall is out of fold. A scan runs the bundle's encoder on every image.
"""
