"use strict";
const byId = (id) => document.getElementById(id);

byId("filter")?.addEventListener("input", ({ target }) => {
  for (const row of byId("roster").tBodies[0].rows) {
    row.hidden = !row.textContent.toLowerCase().includes(target.value.toLowerCase());
  }
});

addEventListener("hashchange", () => byId(location.hash.slice(1))?.setAttribute("open", ""));

// The 3-D view draws on a 2-D canvas, so it also works over remote desktops that have no WebGL.
function startViewer(scenes, canvas) {
  const pen = canvas.getContext("2d");
  const [sceneMenu, tractMenu, clusterMenu] = ["scene", "tract", "cluster"].map(byId);
  const camera = { turn: 1.15, tilt: 0.3, zoom: 3.3 };
  let scene, points, size, centre, projected, dragged = null, waiting = false;

  function fill(menu, options) {
    menu.replaceChildren(...options.map(([text, value]) => new Option(text, value)));
  }

  function isShown(cluster) {
    if (clusterMenu.value) return cluster === Number(clusterMenu.value);
    return !tractMenu.value || scene.clusters[cluster][2] === tractMenu.value;
  }

  function project() {
    const [sin, cos] = [Math.sin(camera.turn), Math.cos(camera.turn)];
    const [lift, level] = [Math.sin(camera.tilt), Math.cos(camera.tilt)];
    for (let i = 0; i < points.length; i += 3) {
      const x = points[i] / 10 - centre[0], y = points[i + 1] / 10 - centre[1], z = points[i + 2] / 10 - centre[2];
      const away = x * sin + y * cos;
      projected[i] = canvas.width / 2 + camera.zoom * (x * cos - y * sin);
      projected[i + 1] = canvas.height / 2 - camera.zoom * (z * level + away * lift);
      projected[i + 2] = away * level - z * lift;
    }
    return [["R", cos, sin * lift], ["A", -sin, cos * lift], ["S", 0, level]];
  }

  function stroke(line, colour) {
    pen.strokeStyle = colour;
    pen.beginPath();
    for (let i = 3 * size * line; i < 3 * size * (line + 1); i += 3) pen.lineTo(projected[i], projected[i + 1]);
    pen.stroke();
  }

  function draw() {
    waiting = false;
    const axes = project();
    const depth = (line) => projected[3 * (size * line + (size >> 1)) + 2];
    const lines = [...scene.labels.keys()].sort((a, b) => depth(b) - depth(a));
    pen.clearRect(0, 0, canvas.width, canvas.height);
    for (const line of lines) if (line % 3 === 0 && !isShown(scene.labels[line])) stroke(line, "#7f8ba018");
    for (const line of lines) if (isShown(scene.labels[line])) stroke(line, scene.clusters[scene.labels[line]][1]);
    pen.fillStyle = pen.strokeStyle = "#aab3c2";
    pen.font = "13px sans-serif";
    for (const [letter, x, y] of axes) {
      pen.stroke(new Path2D(`M60 ${canvas.height - 60}l${30 * x} ${-30 * y}`));
      pen.fillText(letter, 56 + 40 * x, canvas.height - 56 - 40 * y);
    }
  }

  function redraw() {
    if (!waiting) requestAnimationFrame(draw);
    waiting = true;
  }

  function describe() {
    const shown = scene.clusters.filter((_, cluster) => isShown(cluster));
    const total = shown.reduce((sum, cluster) => sum + cluster[3], 0).toLocaleString("en");
    const what = clusterMenu.value ? [shown[0][0], shown[0][2]] : [tractMenu.value, `${shown.length} clusters`];
    byId("picked").textContent = `${what.filter(Boolean).join(", ")}: ${total} streamlines`;
    redraw();
  }

  function listClusters() {
    const listed = [...scene.clusters.entries()].filter(([, own]) => !tractMenu.value || own[2] === tractMenu.value);
    fill(clusterMenu, [["all", ""], ...listed.map(([cluster, own]) => [own[0], cluster])]);
    describe();
  }

  function load() {
    scene = scenes[sceneMenu.value];
    points = new Int16Array(Uint8Array.from(atob(scene.points), (char) => char.charCodeAt(0)).buffer);
    size = points.length / 3 / scene.labels.length;
    projected = new Float32Array(points.length);
    centre = [0, 0, 0];
    points.forEach((value, i) => { centre[i % 3] += 0.3 * value / points.length; });
    const tracts = [...new Set(scene.clusters.map((own) => own[2]))].filter(Boolean).sort();
    fill(tractMenu, [["all", ""], ...tracts.map((name) => [name, name])]);
    tractMenu.disabled = !tracts.length;
    listClusters();
  }

  function pick({ offsetX, offsetY }) {
    const scale = canvas.width / canvas.clientWidth;
    let best = "", least = 12;
    for (let i = 0; i < projected.length; i += 3) {
      const gap = Math.hypot(projected[i] - offsetX * scale, projected[i + 1] - offsetY * scale);
      const cluster = scene.labels[Math.floor(i / 3 / size)];
      if (gap < least && (!tractMenu.value || scene.clusters[cluster][2] === tractMenu.value)) [best, least] = [cluster, gap];
    }
    clusterMenu.value = best;
    describe();
  }

  canvas.addEventListener("pointerdown", (event) => {
    dragged = 0;
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("pointermove", ({ movementX, movementY }) => {
    if (dragged === null) return;
    dragged += Math.hypot(movementX, movementY);
    camera.turn += movementX / 150;
    camera.tilt = Math.max(-1.57, Math.min(1.57, camera.tilt + movementY / 150));
    redraw();
  });
  canvas.addEventListener("pointerup", (event) => {
    if (dragged < 4) pick(event);
    dragged = null;
  });
  canvas.addEventListener("wheel", (event) => {
    if (!event.ctrlKey) return;
    event.preventDefault();
    camera.zoom *= Math.exp(-event.deltaY / 500);
    redraw();
  }, { passive: false });
  sceneMenu.addEventListener("change", load);
  tractMenu.addEventListener("change", listClusters);
  clusterMenu.addEventListener("change", describe);
  fill(sceneMenu, scenes.map((own, index) => [own.title, index]));
  load();
}

if (byId("view")) startViewer(JSON.parse(byId("scenes").textContent), byId("view"));
