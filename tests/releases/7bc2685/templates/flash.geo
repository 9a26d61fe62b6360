// Half of a section through the disc, in metres: x is the radius, and y the axis.
radius = 0.006;
thickness = 0.002;
spot = 0.003;     // the radius that the laser covers
window = 0.002;   // the radius that the pyrometer sees

x[] = {0, spot, radius, radius, window, 0};
y[] = {0, 0, 0, thickness, thickness, thickness};
For i In {0:5}
  Point(i + 1) = {x[i], y[i], 0};
EndFor
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Surface("disc") = {1};
Physical Curve("spot") = {1};
Physical Curve("window") = {5};
Physical Curve("outside") = {1:5};
