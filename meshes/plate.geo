// A quarter of a square plate with a central hole.
radius = 0.1;

Point(1) = {0, 0, 0};
Point(2) = {radius, 0, 0};
Point(3) = {radius / Sqrt(2), radius / Sqrt(2), 0};
Point(4) = {0, radius, 0};
Point(5) = {1, 0, 0};
Point(6) = {1, 1, 0};
Point(7) = {0, 1, 0};

Circle(1) = {2, 1, 3};
Circle(2) = {3, 1, 4};
Line(3) = {2, 5};
Line(4) = {3, 6};
Line(5) = {4, 7};
Line(6) = {5, 6};
Line(7) = {6, 7};

Curve Loop(1) = {3, 6, -4, -1};
Curve Loop(2) = {5, -7, -4, 2};
Plane Surface(1) = {1};
Plane Surface(2) = {2};

// A mapped mesh of 4 x 4 cells that grow with the distance from the hole.
Transfinite Curve{1, 2, 6, 7} = 3;
Transfinite Curve{3, 4, 5} = 5 Using Progression 1.8;
Transfinite Surface{1} = {2, 5, 6, 3} Left;
Transfinite Surface{2} = {4, 7, 6, 3} Left;

Physical Surface("plate") = {1, 2};
Physical Curve("hole") = {1, 2};
Physical Curve("bottom") = {3};
Physical Curve("left") = {5};
Physical Curve("right") = {6};
Physical Curve("top") = {7};
Physical Curve("outer") = {6, 7};
