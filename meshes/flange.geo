// A quarter of a pipe (100 mm bore, 15 mm wall) that ends in a flange. Lengths are in metres.
SetFactory("OpenCASCADE");
bore = 0.05;
outside = 0.065;
rim = 0.11;
thickness = 0.025;
length = 0.12;

// The section in the x-z plane: the corner, the flange and the pipe wall.
Point(1) = {bore, 0, 0};
Point(2) = {outside, 0, 0};
Point(3) = {rim, 0, 0};
Point(4) = {rim, 0, thickness};
Point(5) = {outside, 0, thickness};
Point(6) = {outside, 0, length};
Point(7) = {bore, 0, length};
Point(8) = {bore, 0, thickness};
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor
Line(9) = {2, 5};
Line(10) = {5, 8};
Curve Loop(1) = {1, 9, 10, 8};
Curve Loop(2) = {2, 3, 4, -9};
Curve Loop(3) = {-10, 5, 6, 7};
For i In {1:3}
  Plane Surface(i) = {i};
EndFor

// Mapped cells follow a thin curved wall with far fewer cells than free ones need.
Transfinite Curve{1, 3, 6, 8, 9, 10} = 2;
Transfinite Curve{2, 4} = 3;
Transfinite Curve{5, -7} = 4 Using Progression 1.4;
Transfinite Surface{1:3};
Recombine Surface{1:3};

Extrude {{0, 0, 1}, {0, 0, 0}, Pi / 2} { Surface{1:3}; Layers{2}; Recombine; }

e = 1e-4;
inner[] = Surface In BoundingBox{-e, -e, -e, bore + e, bore + e, 1};
gasket[] = Surface In BoundingBox{-e, -e, -e, 1, 1, e};
end[] = Surface In BoundingBox{-e, -e, length - e, 1, 1, 1};
cut_x[] = Surface In BoundingBox{-e, -e, -e, e, 1, 1};
cut_y[] = Surface In BoundingBox{-e, -e, -e, 1, e, 1};
rest[] = Abs(CombinedBoundary{ Volume{:}; });
rest[] -= {inner[], gasket[], end[], cut_x[], cut_y[]};

Physical Volume("steel") = Volume{:};
Physical Surface("bore") = inner[];
Physical Surface("outside") = rest[];
Physical Surface("gasket") = gasket[];
Physical Surface("end") = end[];
Physical Surface("symmetry_x") = cut_x[];
Physical Surface("symmetry_y") = cut_y[];
