// A coupon with a central hole, in metres.
SetFactory("OpenCASCADE");
length = 0.1;
width = 0.04;
radius = 0.006;
Rectangle(1) = {0, 0, 0, length, width};
Disk(2) = {length / 2, width / 2, 0, radius};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };

e = length / 1000;
Physical Surface("coupon") = {3};
Physical Curve("anchor") = Curve In BoundingBox{-e, -e, -e, e, width + e, e};
Physical Curve("grip") = Curve In BoundingBox{length - e, -e, -e, length + e, width + e, e};
Physical Point("corner") = Point In BoundingBox{-e, -e, -e, e, e, e};
