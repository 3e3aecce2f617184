package profile

import (
	"fmt"
	"strings"
)

// percentLike is the least over-provisioning that is more likely a percentage
// without its sign than a ratio. The smallest drives need ratios of up to about 2.
const percentLike = 5

// Warnings lists settings that work, but are probably not what the user meant.
func (p *Profile) Warnings() (warnings []string) {
	at := p.origins["ftl.overprovision"]
	if ratio := p.Drive.Overprovision; ratio >= percentLike && !strings.Contains(at.value, "%") {
		warnings = append(warnings, fmt.Sprintf("%s: ftl.overprovision = %g is a ratio, and means %.0f%% of spare flash; for %[2]g%%, write %[4]g",
			at.source, ratio, 100*ratio, ratio/100))
	}
	return warnings
}
