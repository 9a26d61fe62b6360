// A steel bar, in metres.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.2, 0.05};

Physical Surface("bar") = {1};
Physical Curve("bottom") = {1};
Physical Curve("tip") = {2};
Physical Curve("root") = {4};
