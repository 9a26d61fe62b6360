// A slice of a thick tube's wall, in metres. x is the radius.
SetFactory("OpenCASCADE");
Rectangle(1) = {0.01, 0, 0, 0.01, 0.002};

Physical Surface("wall") = {1};
Physical Curve("ends") = {1, 3};
Physical Curve("outside") = {2};
Physical Curve("bore") = {4};
