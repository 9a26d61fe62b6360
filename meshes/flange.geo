// A quarter of a steel pipe (100 mm bore, 15 mm wall) that ends in a flange. Lengths in metres.
SetFactory("OpenCASCADE");
bore = 0.05;
outside = 0.065;
rim = 0.11;
thickness = 0.025;
length = 0.12;

// The section in the x-z plane, turned a quarter of the way around the z axis.
Point(1) = {bore, 0, 0};
Point(2) = {rim, 0, 0};
Point(3) = {rim, 0, thickness};
Point(4) = {outside, 0, thickness};
Point(5) = {outside, 0, length};
Point(6) = {bore, 0, length};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
swept[] = Extrude {{0, 0, 1}, {0, 0, 0}, Pi / 2} { Surface{1}; };

Physical Volume("steel") = {swept[1]};
Physical Surface("symmetry_y") = {1};
Physical Surface("symmetry_x") = {swept[0]};
Physical Surface("gasket") = {swept[2]};
Physical Surface("outside") = {swept[3], swept[4], swept[5]};
Physical Surface("end") = {swept[6]};
Physical Surface("bore") = {swept[7]};
