// The map: a picture of classes under lines and places, which can be zoomed and moved.

const MOST_ZOOM = 32;
const MANY_PLACES = 40;

class RainMap {
  // `map` and `places` are in the page's units, which run right and down from the top left corner.
  constructor(map, places, { onChoose, onMove }) {
    Object.assign(this, { map, places, onChoose, onMove, chosen: null, pointed: null });
    this.node = byId("map");
    this.view = { zoom: 1, x: 0, y: 0 };
    this.picture = new Image();
    this.picture.addEventListener("load", () => this.readOut());
    this.probe = html("canvas", { width: 1, height: 1 }).getContext("2d", { willReadFrequently: true });
    document.documentElement.style.setProperty("--wide", map.width / map.height);
    filled(byId("field"), { width: map.pictureWidth, height: map.pictureHeight }, []);
    for (const [kind, d] of Object.entries(map.lines)) {
      if (kind === "coasts" || kind === "borders") byId("geography").append(svg("path", { class: "halo", d }));
      byId("geography").append(svg("path", { class: kind, d }));
    }
    this.areas = places.map((place, index) =>
      place.outline ? svg("path", { d: place.outline, "data-place": index }, svg("title", {}, place.name)) : null,
    );
    // Small areas lie on top, so that one inside another can be chosen.
    const largestFirst = [...places.keys()].sort((a, b) => places[b].size - places[a].size);
    for (const index of largestFirst) if (this.areas[index]) byId("areas").append(this.areas[index]);
    byId("areas").classList.toggle("many", places.length > MANY_PLACES);
    this.listenToKeys();
    this.listenToPointers();
    new ResizeObserver(() => this.drawOverlay()).observe(byId("map-box"));
  }

  show(picture, scale, outside) {
    this.scale = scale;
    this.picture.src = picture;
    byId("field").setAttribute("href", picture);
    byId("hatching").toggleAttribute("hidden", !outside);
    if (outside) byId("outside").setAttribute("href", outside);
  }

  choose(index) {
    this.chosen = index;
    const { outline, at } = this.places[index];
    byId("highlight").replaceChildren(...["edge", "chosen"].map((look) => svg("path", { class: look, d: outline ?? "" })));
    const { zoom, x, y } = this.view;
    const [width, height] = [this.map.width / zoom, this.map.height / zoom];
    const inSight = !at || (at[0] >= x && at[0] <= x + width && at[1] >= y && at[1] <= y + height);
    this.moveTo(inSight ? this.view : { zoom, x: at[0] - width / 2, y: at[1] - height / 2 });
  }

  moveTo({ zoom, x, y }) {
    zoom = clamp(zoom, 1, MOST_ZOOM);
    const [width, height] = [this.map.width / zoom, this.map.height / zoom];
    this.view = { zoom, x: clamp(x, 0, this.map.width - width), y: clamp(y, 0, this.map.height - height) };
    this.node.setAttribute("viewBox", `${this.view.x} ${this.view.y} ${width} ${height}`);
    this.node.classList.toggle("zoomed", zoom > 1);
    this.drawOverlay();
    this.onMove();
  }

  // The point that is `across` and `down` the view, as shares of it, stays where it is.
  zoomBy(factor, across = 0.5, down = 0.5) {
    const zoom = clamp(this.view.zoom * factor, 1, MOST_ZOOM);
    const shrink = 1 / this.view.zoom - 1 / zoom;
    const x = this.view.x + across * this.map.width * shrink;
    this.moveTo({ zoom, x, y: this.view.y + down * this.map.height * shrink });
  }

  panBy(across, down) {
    const { zoom, x, y } = this.view;
    this.moveTo({ zoom, x: x + (across * this.map.width) / zoom, y: y + (down * this.map.height) / zoom });
  }

  listenToKeys() {
    const actions = {
      "+": () => this.zoomBy(2),
      "=": () => this.zoomBy(2),
      "-": () => this.zoomBy(0.5),
      ArrowLeft: () => this.panBy(-0.2, 0),
      ArrowRight: () => this.panBy(0.2, 0),
      ArrowUp: () => this.panBy(0, -0.2),
      ArrowDown: () => this.panBy(0, 0.2),
    };
    byId("zoom-in").addEventListener("click", actions["+"]);
    byId("zoom-out").addEventListener("click", actions["-"]);
    this.node.addEventListener("keydown", (event) => {
      if (!actions[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      actions[event.key]();
    });
  }

  listenToPointers() {
    const pressed = new Map();
    let travelled = 0;
    const shares = (event) => {
      const box = this.node.getBoundingClientRect();
      return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
    };
    this.node.addEventListener("pointerdown", (event) => {
      pressed.set(event.pointerId, shares(event));
      travelled = 0;
    });
    for (const end of ["pointerup", "pointercancel"]) {
      window.addEventListener(end, (event) => pressed.delete(event.pointerId));
    }
    this.node.addEventListener("pointermove", (event) => {
      const [before, now] = [pressed.get(event.pointerId), shares(event)];
      if (!before) return this.pointAt(now);
      const other = [...pressed].find(([id]) => id !== event.pointerId)?.[1];
      const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
      pressed.set(event.pointerId, now);
      travelled += apart(before, now);
      if (other) this.zoomBy(apart(now, other) / (apart(before, other) || 1), ...other);
      else this.panBy(before[0] - now[0], before[1] - now[1]);
    });
    this.node.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && this.pointAt(null));
    this.node.addEventListener("dblclick", (event) => this.zoomBy(2, ...shares(event)));
    this.node.addEventListener("click", (event) => {
      if (travelled > 0.02) return;
      this.pointAt(shares(event));
      const index = this.dotNear(shares(event)) ?? event.target.dataset.place;
      if (index !== undefined) this.onChoose(Number(index));
    });
  }

  dotNear([across, down]) {
    const { width, height } = this.node.getBoundingClientRect();
    let [nearest, least] = [undefined, 16];
    for (const { index, x, y } of this.dots) {
      const distance = Math.hypot(x - across * width, y - down * height);
      if (distance < least) [nearest, least] = [index, distance];
    }
    return nearest;
  }

  pointAt(shares) {
    const { zoom, x, y } = this.view;
    this.pointed = shares && [x + (shares[0] * this.map.width) / zoom, y + (shares[1] * this.map.height) / zoom];
    this.readOut();
  }

  // The class under the pointer, in words, for those who cannot tell the colours apart.
  readOut() {
    const { picture, probe, pointed, map } = this;
    byId("readout").textContent = "";
    if (!pointed || !picture.complete) return;
    const column = Math.floor((pointed[0] / map.pictureWidth) * picture.naturalWidth);
    const row = Math.floor((pointed[1] / map.pictureHeight) * picture.naturalHeight);
    probe.drawImage(picture, column, row, 1, 1, 0, 0, 1, 1);
    const seen = probe.getImageData(0, 0, 1, 1).data;
    const misses = this.scale.classes.map(({ colour }) =>
      Math.hypot(...[0, 1, 2].map((part) => seen[part] - parseInt(colour.slice(1 + 2 * part, 3 + 2 * part), 16))),
    );
    byId("readout").textContent = this.scale.classes[misses.indexOf(Math.min(...misses))].words;
  }

  // Dots, names and hatching keep their size on the screen at any zoom.
  drawOverlay() {
    const { width, height } = this.node.getBoundingClientRect();
    const pixels = (width * this.view.zoom) / this.map.width;
    const onScreen = ([x, y]) => [(x - this.view.x) * pixels, (y - this.view.y) * pixels];
    const [x, y] = onScreen([0, 0]);
    const size = { width: this.map.pictureWidth * pixels, height: this.map.pictureHeight * pixels };
    filled(byId("outside"), { x, y, ...size }, []);
    const sheet = new LabelSheet(byId("labels"), width, height);
    for (const { label, isMeridian, points } of this.map.degrees) {
      sheet.addDegrees(label, isMeridian, points.map(onScreen));
    }
    const inSight = this.places.flatMap((place, index) => {
      const [x, y] = place.at ? onScreen(place.at) : [-1, -1];
      const span = place.size * pixels;
      const mark = { index, x, y, span, isDot: !place.outline || span < 4, name: place.name };
      return x < 0 || y < 0 || x > width || y > height ? [] : [mark];
    });
    const isMany = inSight.length > MANY_PLACES;
    this.dots = inSight.filter(({ isDot }) => isDot);
    for (const dot of this.dots) sheet.addDot(dot, isMany ? 2 : 4, dot.index === this.chosen);
    for (const place of inSight) if (place.index === this.chosen) sheet.addName(place, true);
    for (const place of isMany ? [] : inSight) if (place.index !== this.chosen) sheet.addName(place, false);
  }
}

// Labels that keep off each other and stay on the map.
class LabelSheet {
  constructor(node, width, height) {
    Object.assign(this, { node, width, height, taken: [] });
    node.replaceChildren();
  }

  addDot({ x, y }, radius, isChosen) {
    const look = isChosen ? { class: "dot chosen", r: 5.5 } : { class: "dot", r: radius };
    this.node.append(svg("circle", { cx: x, cy: y, ...look }));
    if (radius > 2) this.taken.push([x - radius, y - radius, x + radius, y + radius]);
  }

  addName({ name, x, y, isDot, span }, isChosen) {
    const letters = [...name];
    const words = letters.length > 28 ? `${letters.slice(0, 27).join("")}…` : name;
    this.addText(words, isChosen ? "name chosen" : "name", isChosen, (length) => {
      const middle = clamp(x - length / 2, 2, this.width - length - 2);
      const around = [[x + 8, y + 4], [x - 8 - length, y + 4], [middle, y - 9], [middle, y + 18]];
      // A name would hide an area that is much smaller than it.
      const above = [middle, y - span / 2 - 6];
      return isDot ? around : [span < length / 2 ? above : [middle, y + 4], ...around];
    });
  }

  // A meridian is named at the bottom edge, and a parallel at the left one.
  addDegrees(label, isMeridian, points) {
    const [axis, edge] = isMeridian ? [1, this.height - 4] : [0, 4];
    const after = points.findIndex((point, i) => i > 0 && (point[axis] - edge) * (points[i - 1][axis] - edge) <= 0);
    if (after < 0) return;
    const [a, b] = [points[after - 1], points[after]];
    const along = a[1 - axis] + ((b[1 - axis] - a[1 - axis]) * (edge - a[axis])) / (b[axis] - a[axis] || 1);
    this.addText(label, "degrees", false, (length) => [isMeridian ? [along - length / 2, edge] : [edge, along + 4]]);
  }

  addText(words, look, isNeeded, spotsFor) {
    const text = this.node.appendChild(svg("text", { class: look }, words));
    const length = text.getComputedTextLength();
    const boxes = spotsFor(length).map(([x, y]) => [x, y - 11, x + length, y + 3]);
    const onMap = boxes.filter((box) => box[0] >= 0 && box[1] >= 0 && box[2] <= this.width && box[3] <= this.height);
    const isFree = (a) => !this.taken.some((b) => a[0] < b[2] && b[0] < a[2] && a[1] < b[3] && b[1] < a[3]);
    const box = onMap.find(isFree) ?? (isNeeded ? onMap[0] : undefined);
    if (!box) return text.remove();
    this.taken.push(box);
    filled(text, { x: box[0], y: box[1] + 11 }, []);
  }
}

function drawLegend(scale, hasHatching) {
  const [missing, white, ...coloured] = scale.classes;
  const every = scale.levels.length > 12 ? 2 : 1;
  const cells = coloured.map(({ colour }, index) => {
    const cell = html("div", {}, html("span", {}, index % every ? "" : scale.levels[index]));
    cell.style.background = colour;
    return cell;
  });
  if (scale.levels.length > cells.length) cells.at(-1).append(html("span", { class: "end" }, scale.levels.at(-1)));
  const keys = [keyItem("white", white.words), keyItem("grey", missing.words)];
  if (hasHatching) keys.push(keyItem("hatched", "advected from outside radar coverage"));
  byId("legend").replaceChildren(
    html("strong", {}, scale.heading),
    html("div", { class: "bar" }, ...cells),
    html("div", { class: "keys" }, ...keys),
  );
}
