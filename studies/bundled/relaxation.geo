// A flat bar, in metres.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.05, 0.01};

Physical Surface("bar") = {1};
Physical Curve("edge") = {1};
Physical Curve("grip") = {2};
Physical Curve("anchor") = {4};
