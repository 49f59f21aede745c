// Draws each run's crane at the time that its slider shows. The units are encoder pulses.
const places = JSON.parse(document.body.dataset.places);
const FILLS = { e: "#59636e", r: "#d32f2f", b: "#1e66d0", w: "#ffffff", "-": "none" };
const BELT_LENGTH = 380;

function box(x, y, width, height, fill) {
  const rect = document.createElementNS("http://www.w3.org/2000/svg", "rect");
  const attributes = { x: x - width / 2, y: y - height / 2, width, height, fill, stroke: "#59636e", "stroke-width": 6 };
  for (const [name, value] of Object.entries(attributes)) rect.setAttribute(name, value);
  return rect;
}

function scene([, x, y, fork, carries, belt, rack]) {
  const [beltX, beltY] = places.at(-1);
  return [
    ...[...rack].map((content, bay) => box(places[bay][0], places[bay][1] - 60, 150, 80, FILLS[content])),
    box(beltX - BELT_LENGTH / 2, beltY + 20, BELT_LENGTH + 150, 30, "#ccd3dc"),
    ...(belt < 0 ? [] : [box(beltX - belt * BELT_LENGTH, beltY - 40, 150, 80, FILLS.e)]),
    box(x + 110, 500, 24, 1200, "#f0b429"),
    box(x, y, 60 + 140 * Math.max(fork, 0), 24, fork > 0.15 ? "#e8590c" : "#f0b429"),
    ...(carries ? [box(x, y - 55, 150, 80, FILLS.e)] : []),
  ];
}

for (const replay of document.querySelectorAll(".replay")) {
  const frames = JSON.parse(replay.dataset.frames);
  const slider = replay.querySelector("input");
  const draw = () => {
    const frame = frames[slider.value];
    replay.querySelector("svg").replaceChildren(...scene(frame));
    const fork = Math.round(100 * Math.min(Math.max(frame[3], 0), 1));
    replay.querySelector("output").textContent = `${frame[0].toFixed(1)} s, fork ${fork}% out`;
  };
  slider.addEventListener("input", draw);
  draw();
}
