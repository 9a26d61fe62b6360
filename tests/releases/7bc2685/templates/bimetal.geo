// Half of the strip, in metres; x = 0 is its middle.
SetFactory("OpenCASCADE");
length = 0.03;
steel = 0.002;
brass = 0.001;
Rectangle(1) = {0, 0, 0, length, steel};
Rectangle(2) = {0, steel, 0, length, brass};
Coherence;

Physical Surface("steel") = {1};
Physical Surface("brass") = {2};
